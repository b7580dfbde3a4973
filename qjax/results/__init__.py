"""From a posterior to tables, answers, plots and the report."""
