"""What `mmvram qualify` does: its steps, the journal that it saves, and the reports drawn from that.

It may import whatever `cli` does.
"""
