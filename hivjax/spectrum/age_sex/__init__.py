"""Spectrum's model of adults by single age, sex, CD4 stage and time on ART."""
