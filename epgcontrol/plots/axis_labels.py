"""The axis labels that several plots share."""

TIME_LABEL = "Time (days)"
INFECTIOUS_LABEL = "Infectious fraction I"
TRANSMISSION_LABEL = "Transmission rate B (per day)"
SPEND_LABEL = "Spend (per person per day)"

# By the name of a signal, or of a sweep's metric.
LABELS_BY_NAME = {
    "I": INFECTIOUS_LABEL,
    "B": TRANSMISSION_LABEL,
    "spend": SPEND_LABEL,
    "peak": "Peak infectious fraction",
    "peak_day": "Day of the peak",
    "highest_spend": "Highest spend (per person per day)",
    "final_spend": "Final spend (per person per day)",
    "settling_time": "Settling time (days)",
    "slowest_eigenvalue": "Real part of the slowest eigenvalue (per day)",
}
