"""`iris`: maps the response, with more trials where it changes more (Hashemian and others, ICPE 2017)."""
