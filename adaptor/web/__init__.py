"""The report and the dashboard, which show the same views of a journal."""
