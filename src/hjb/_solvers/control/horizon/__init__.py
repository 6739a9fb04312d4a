"""Control problems with a finite horizon."""
