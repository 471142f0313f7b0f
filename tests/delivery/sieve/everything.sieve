# Uses every extension. Each rule that holds leaves a flag of its own, so one run compares them all.
require ["body", "comparator-i;ascii-numeric", "copy", "encoded-character", "envelope", "fileinto",
         "imap4flags", "mailbox", "relational", "special-use", "subaddress", "variables"];

if header :contains "subject" ["free", "money"] { addflag "contains"; }
if header :comparator "i;octet" :contains "subject" "Re:" { addflag "octet"; }
if header :is "precedence" "BULK" { addflag "is"; }
if header :matches "subject" "*[*]*" { addflag "matches"; }
if header :matches "date" "???, 1?*" { addflag "singles"; }
if header :matches "subject" "*\\?" { addflag "escaped"; }
if header :contains ["subject", "from"] ["${unicode:e9}", "${hex:c3 bc}", "ä"] { addflag "accents"; }
if header :contains "x-mailer" "" { addflag "empty-key"; }
if header :is "subject" "" { addflag "empty-value"; }
if exists ["in-reply-to", "references"] { addflag "exists"; }
if size :over 10K { addflag "over"; } elsif size :under 2000 { addflag "under"; } else { addflag "between"; }
if allof (exists "cc", not anyof (exists "list-id", false), true) { addflag "logic"; }

if address :domain :is "from" ["yahoo.com", "hotmail.com"] { addflag "domain"; }
if address :localpart :matches ["to", "cc"] "*-*" { addflag "localpart"; }
if address :all :contains ["sender", "reply-to"] "admin@" { addflag "all"; }
if address :user :is ["from", "to", "cc"] ["kre", "cwg-dated", "fork", "alice"] { addflag "user"; }
if address :detail :matches ["from", "to", "cc", "reply-to"] "*" { addflag "detail"; }
if envelope :domain :matches "from" "*.net" { addflag "envelope-from"; }
if allof (envelope :user "to" "alice", envelope :detail "to" "lists") { addflag "envelope-to"; }

if header :count "ge" :comparator "i;ascii-numeric" "received" "8" { addflag "count"; }
if address :count "gt" :comparator "i;ascii-numeric" ["to", "cc"] "2" { addflag "count-addresses"; }
if header :value "lt" :comparator "i;ascii-numeric" "x-priority" "3" { addflag "value"; }
if address :value "ge" :localpart "from" "n" { addflag "value-text"; }

if body :raw :contains "=3D" { addflag "raw"; }
if body :raw :matches "*http://*.html*" { addflag "raw-matches"; }
if body :contains "unsubscribe" { addflag "text"; }
if body :text :contains "href=" { addflag "text-markup"; }
if body :content "text/plain" :contains ["é", "£"] { addflag "charset"; }
if body :content "text/html" :contains "<table" { addflag "html"; }
if body :content ["image", "application"] :contains "" { addflag "attachment"; }
if body :content "multipart" :contains "MIME format" { addflag "prologue"; }
if body :content "message/rfc822" :contains "Subject:" { addflag "inner-header"; }

if mailboxexists ["INBOX", "Junk"] { addflag "mailbox"; }
if mailboxexists ["INBOX", "Nowhere"] { addflag "never-mailbox"; }
if specialuse_exists "\\Junk" { addflag "use"; }
if specialuse_exists "INBOX" "\\Junk" { addflag "never-use"; }

if address :domain :matches "from" "*.*" {
    set :length "length" "${1}";
    if string :value "gt" :comparator "i;ascii-numeric" "${length}" "8" { addflag "length"; }
    set :quotewildcard "pattern" "${0}";
    if header :matches "message-id" "*${pattern}>" { addflag "quotewildcard"; }
}
if string :count "eq" ["${length}", "${unset}"] "1" { addflag "string-count"; }
addflag "own" ["\\Seen one", "two"];
if hasflag "contains" { removeflag "own" "ONE"; }
if hasflag :count "ge" :comparator "i;ascii-numeric" "14" { setflag "own" "\\Flagged"; }
if hasflag :matches "own" "o*" { addflag "hasflag"; }

if header :matches "list-id" "*<*.*" {
    set :lower :upperfirst "list" "${2}";
    fileinto :copy :create :flags "${own}" "Lists/${list}";
}
if allof (hasflag "contains", hasflag "html") {
    fileinto :specialuse "\\Flagged" "Junk";
    stop;
}
if hasflag "domain" {
    fileinto "Archive";
    discard;
} elsif hasflag "over" {
    keep;
}
