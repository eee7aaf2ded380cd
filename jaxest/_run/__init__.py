"""Maps a pure function over many inputs. It knows nothing about fitting."""
