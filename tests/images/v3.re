# Keys that few streams store, and enough look-ahead entries for calm streams to have their own.
/an\.evil[^\n]*example/
/keybaab.*pair33/s
/X:\tcount.*list\w+,.*bye/s
/Host:[^\n]*evil\.example/
/quux-never[^\n]*(?:aajqa|bbjqb|ccjqc|ddjqd|eejqe|ffjqf|ggjqg|hhjqh|iijqi|kkjqk|lljql|mmjqm|nnjqn|oojqo|ppjqp|rrjqr|ssjqs|ttjqt|uujqu|vvjqv|wwjqw|xxjqx|yyjqy|AAjqA|BBjqB|CCjqC|DDjqD|EEjqE|FFjqF|GGjqG|HHjqH|IIjqI|JJjqJ|KKjqK|LLjqL|MMjqM|NNjqN|OOjqO|PPjqP|QQjqQ|RRjqR|SSjqS|TTjqT|UUjqU|VVjqV|WWjqW|XXjqX|YYjqY|ZZjqZ|00jq0|11jq1|22jq2|33jq3|44jq4|55jq5|66jq6|77jq7|88jq8|99jq9)/
