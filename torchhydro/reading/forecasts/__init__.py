"""Archives of forecasts, which have an issue time beside the time forecast, into one long table."""
