"""What is said of a Spectrum file: its fit for ages 15-49, and its projection and fit by age and sex."""
