"""Audits, and the causes of incidents: all ranks replay one batch, and compare what they get."""
