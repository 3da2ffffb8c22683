# One rule for each kind of machine that an image can hold.
/plain/
/^GET .{4}/
/Host:[^\n]*evil\.example/i
/count.{40}x/s
/list(?:[a-z]*,){100};/
/key[ab]*a[ab][abd][ab][abd][ab][abd][ab][abd][ab][abd][ab][abd][ab][abd][ab][abd]c/
/pair(\d)\1/
/\x09/
/bye$/
