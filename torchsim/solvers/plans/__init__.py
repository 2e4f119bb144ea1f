"""Which stages the driver runs. All numbers were tuned on problems that no benchmark reports."""
