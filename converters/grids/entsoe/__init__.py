"""ENTSO-E's exchange formats, CGMES and UCTE-DEF. pypowsybl imports them, and its grid model becomes a net."""
