"""From points and multipliers to witnesses. Each function here offers them to the driver."""
