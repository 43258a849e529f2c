"""The path of a call, from a public function or torch's dispatcher to a cached plan. It knows no op.

`op` says what an op must give. `shortcut` takes a call that nothing observes straight to its plan, which
`plans` makes; every other call goes through the kernels that `library` registers. Torch's private names are
used in this folder alone: by `library`, `autograd` and `shortcut`, and for all other code by `internals`.

Of this project it imports only the kernels.
"""
