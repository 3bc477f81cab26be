"""Array types and linear algebra. Nothing here knows about light."""
