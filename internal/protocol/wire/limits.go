package wire

// Limits on sizes, in bytes.
const (
	MaxCommand = 2<<20 + 64<<10 // room to compare and swap two 1 MiB values
	MaxResult  = MaxCommand
	MaxRequest = MaxCommand + 1<<10
	MaxPayload = 4 << 20
	MaxMessage = 8 << 20
	MaxError   = 1 << 10         // of an application
	MaxQuery   = MaxCommand - 64 // room for what makes it a command
	MaxTopic   = 256
	MaxEvent   = 1 << 20 // its data
	MaxBuild   = 256     // the name of a build
)

// Limits on counts.
const (
	MaxRequestCommands = 512
	MaxPayloadCommands = 4096
	MaxHeaders         = 1024 // in one Headers message
	MaxQueries         = 512  // in one Query
	MaxEvents          = 4096 // in one Events message
	MaxGuests          = 1024 // on one connection
	// SessionWindow is how far a sequence number may be above its request's Done.
	SessionWindow = 2048
)
