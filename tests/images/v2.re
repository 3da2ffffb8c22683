# Rules with common beginnings: enough for a circuit, with every kind of step.
/\w[^q]* \/pl/
/\S.{40}x\s/s
/\w[^\n]{0,70}example/i
/[a-z](?:\w+,)+;/
/\w\s*pair(\d)\1/
/\s\w+$/
/Host:[^\n]*evil\.example/
