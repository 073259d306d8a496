"""The methods that message passing is compared with. Private."""
