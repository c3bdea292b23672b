"""Directions: functions of the covariates along which residuals are tested."""
