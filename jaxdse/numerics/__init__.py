"""Array mathematics and the speed tricks. Nothing here knows of filters or power systems."""
