"""The search for plans and loops. Nothing here is trusted: a fault can only make the shield stricter."""
