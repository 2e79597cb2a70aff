"""The validation study: false alarms, power, and the papers' tables. See ``docs/validation.md``."""
