"""The path of a call: from a public function or torch's dispatcher to a cached plan. It knows no op."""
