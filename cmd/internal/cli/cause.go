package cli

// SetCause names the kind of a command's failure, for scripts. It goes beside
// "error" in the JSON object. Call it after Print.
func (o *Output) SetCause(cause string) { o.object = o.object.With("cause", cause) }
