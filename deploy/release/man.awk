# Turns a command's --help into a man page. The environment has its name, summary and version.

function roff(text) {
	gsub(/\\/, "\\\\e", text)
	gsub(/-/, "\\-", text)
	gsub(/…/, "...", text)
	return "\\&" text
}

BEGIN {
	print ".TH " toupper(ENVIRON["name"]) " 1 \"\" \"placer " ENVIRON["version"] "\""
	print ".SH NAME"
	print ENVIRON["name"] " \\- " roff(ENVIRON["summary"])
	print ".SH DESCRIPTION"
	section = "DESCRIPTION"
}

/^Use ".* --help" for more/ { next }

# A heading is a few words and a colon, after a blank line.
blank && /^[A-Z][a-z]+( [A-Za-z]+)?:$/ {
	section = toupper(substr($0, 1, length($0) - 1))
	print ".SH " (section == "USAGE" ? "SYNOPSIS" : section)
	blank = 0
	next
}

{ blank = ($0 == "") }

blank { if (section == "DESCRIPTION") print ".PP"; next }

section == "DESCRIPTION" && /^[^ ]/ { print roff($0); next }

section ~ /^(DESCRIPTION|USAGE|EXAMPLES|ALIASES)$/ { print ".nf\n" roff($0) "\n.fi"; next }

# What is left are flags and commands, each with its meaning in a second column.
{
	sub(/^ +/, "")
	if (!match($0, section ~ /FLAGS/ ? "  +" : " +")) { print roff($0); next }
	term = substr($0, 1, RSTART - 1)
	meaning = substr($0, RSTART + RLENGTH)
	print ".TP\n\\fB" roff(term) "\\fR\n" roff(meaning)
}
