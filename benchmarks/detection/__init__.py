"""Which faults are found, how soon, and with how many false alarms."""
