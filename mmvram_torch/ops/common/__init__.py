"""What the ops share: checks, segments, views, results and the parts of derivatives."""
