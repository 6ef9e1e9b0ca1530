"""The job kinds that turn a design into a Pulseq file."""
