"""From pixels to a noise model: sampling, noise level function, spectrum and calibration."""
