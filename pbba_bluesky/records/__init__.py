"""What runs leave behind: journals, the catalog, restore records, analysis and reports."""
