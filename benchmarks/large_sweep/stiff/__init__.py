"""The problems from number 2,000 on: stiff chains, pencils, null spaces, badly scaled systems and waves."""
