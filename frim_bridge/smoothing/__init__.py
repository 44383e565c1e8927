"""Bases and smoothers of one variable, which the stages and the formulas share."""
