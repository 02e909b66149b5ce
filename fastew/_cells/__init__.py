"""From tables to cells: labels to codes, the collapse, design terms, engines and files."""
