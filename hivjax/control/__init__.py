"""Least-cost schedules and pulses."""
