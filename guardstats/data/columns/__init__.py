"""Any table's columns made plain, and what is doubtful in them."""
