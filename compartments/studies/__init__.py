"""The published pipelines, as scripts over the public interface."""
