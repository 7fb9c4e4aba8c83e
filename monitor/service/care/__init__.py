"""Jobs on a whole home folder: backups, and the export or erasure of a patient."""
