"""Users' files and objects as `Data`, and the package's own stores."""
