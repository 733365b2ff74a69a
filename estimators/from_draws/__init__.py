"""Estimators and decisions that need only an array of joint draws."""
