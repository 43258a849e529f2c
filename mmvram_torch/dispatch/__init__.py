"""The path of a call, from a public function or torch's dispatcher to a cached plan. It knows no op.

`op` says what an op must give, and `library` registers it and makes its `Route`, the one way into it. Its
`shortcut` takes a call that nothing observes straight to its plan, which `plans` makes. Every other call goes
through torch's dispatcher. Torch's private names are used in this folder alone: by `library`, `autograd` and
`shortcut`, and for all other code by `internals`.

Of this project it imports only the kernels.
"""
