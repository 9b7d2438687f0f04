"""From anatomical images to a cortical ribbon."""
