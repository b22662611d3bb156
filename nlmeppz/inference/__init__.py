"""Tests, intervals, prediction and simulation after a fit."""
