# The starter rules, built into regcam-ids as its default. docs/rules.md has the format.
# Severity 1: an attack or a compromise. 2: probing, or a secret in clear text. 3: worth knowing.
# Every rule has an example in pcaps/generate.py.

# Web attacks

#: sid=1000001 severity=1 msg=WEB Path traversal to a Unix account file
/\.\.(?:\/|%2f)etc(?:\/|%2f)(?:passwd|shadow)/i
#: sid=1000002 severity=1 msg=WEB Path traversal to win.ini
/\.\.(?:[\/\\]|%2f|%5c)windows(?:[\/\\]|%2f|%5c)win\.ini/i
#: sid=1000003 severity=1 msg=WEB Path traversal with encoded dots
/%2e%2e(?:\/|%2f)%2e%2e(?:\/|%2f)/i
#: sid=1000004 severity=1 msg=WEB SQL injection with UNION SELECT
/union(?:\+|%20|\/\*\*\/)(?:all(?:\+|%20|\/\*\*\/))?select(?:\+|%20|\/\*\*\/)/i
#: sid=1000005 severity=1 msg=WEB SQL injection with a condition that is always true
/(?:'|%27)(?:\+|%20)or(?:\+|%20)(?:'|%27)?1(?:'|%27)?(?:=|%3d)(?:'|%27)?1/i
#: sid=1000006 severity=1 msg=WEB SQL injection with a time delay
/waitfor(?:\+|%20)delay(?:\+|%20)(?:'|%27)/i
#: sid=1000007 severity=1 msg=WEB SQL Server told to run a shell command
/master\.(?:dbo)?\.xp_cmdshell/i
#: sid=1000008 severity=2 msg=WEB Cross-site scripting probe
/%3cscript%3e(?:alert|confirm|prompt)(?:\(|%28)/i
#: sid=1000009 severity=1 msg=WEB Log4j JNDI lookup
/(?:\$\{|%24%7b)jndi(?::|%3a)(?:ldap|rmi|dns|iiop)/i
#: sid=1000010 severity=1 msg=WEB Shellshock function in a header
/: \(\) \{ :; ?\};/
#: sid=1000011 severity=1 msg=WEB Struts OGNL sandbox escape
/@ognl\.OgnlContext@DEFAULT_MEMBER_ACCESS/
#: sid=1000012 severity=1 msg=WEB Spring class loader manipulation
/class\.module\.classLoader\./
#: sid=1000013 severity=1 msg=WEB PHP stream wrapper in a parameter
/=php:\/\/(?:input|filter\/)/i
#: sid=1000014 severity=1 msg=WEB PHP-CGI argument injection
/allow_url_include%3d(?:1|on)/i
#: sid=1000015 severity=1 msg=WEB PHPUnit eval-stdin.php requested
/\/Util\/PHP\/eval-stdin\.php/
#: sid=1000016 severity=1 msg=WEB XML external entity that reads a local file
/<!ENTITY (?:% )?\w+ SYSTEM ["']file:\/\//
#: sid=1000017 severity=1 msg=WEB Request forgery aimed at cloud instance metadata
/=http(?::\/\/|%3a%2f%2f)169\.254\.169\.254/i
#: sid=1000018 severity=2 msg=WEB Serialised Java object in a parameter or cookie
/=rO0ABXNy/

# Shells

#: sid=1000101 severity=1 msg=SHELL Output of id for root
/uid=0\(root\) gid=\d/
#: sid=1000102 severity=1 msg=SHELL Windows command prompt banner
/Microsoft Windows \[Version \d+\.\d+\.\d/
#: sid=1000103 severity=1 msg=SHELL Bash reverse shell command
/sh -i >& ?\/dev\/tcp\//
#: sid=1000104 severity=1 msg=SHELL Netcat told to run a shell
/ -e \/bin\/(?:ba)?sh[ \r\n;]/
#: sid=1000105 severity=1 msg=SHELL Python gives a shell a terminal
/pty\.spawn\(["']\/bin\/(?:ba)?sh/
#: sid=1000106 severity=1 msg=SHELL Interactive shell without a terminal
/sh: no job control in this shell|can't access tty; job control turned off/
#: sid=1000107 severity=1 msg=SHELL PHP web shell source
/(?:eval|assert|system|passthru|shell_exec)\(\$_(?:GET|POST|REQUEST)\[/
#: sid=1000108 severity=1 msg=SHELL Encoded PowerShell command
/powershell(?:\.exe)? (?:-nop |-noni |-w hidden )*-e(?:nc|ncodedcommand)? [a-z0-9+\/]{8}/i
#: sid=1000109 severity=1 msg=SHELL Contents of /etc/passwd
/root:[x*]:0:0:/
#: sid=1000110 severity=1 msg=SHELL Linux x86 shellcode that pushes /bin//sh
/\x68\/\/sh\x68\/bin\x89\xe3/

# Scanners

#: sid=1000201 severity=2 msg=SCAN sqlmap
/User-Agent: sqlmap\//
#: sid=1000202 severity=2 msg=SCAN Nikto
/ \(Nikto\/\d/
#: sid=1000203 severity=2 msg=SCAN Nmap script over HTTP
/compatible; Nmap Scripting Engine/
#: sid=1000204 severity=2 msg=SCAN Nmap service detection
/GET \/nice%20ports%2C\/Tri%6Eity/
#: sid=1000205 severity=2 msg=SCAN Internet-wide scanner
/User-Agent: (?:masscan\/|Mozilla\/5\.0 zgrab\/)/
#: sid=1000206 severity=2 msg=SCAN Web content brute-forcer
/User-Agent: (?:gobuster\/|DirBuster-|feroxbuster\/|Fuzz Faster U Fool|Wfuzz\/)/
#: sid=1000207 severity=2 msg=SCAN SIPVicious
/User-Agent: friendly-scanner/
#: sid=1000208 severity=2 msg=SCAN Git metadata requested
/\/\.git\/(?:config|HEAD) HTTP\/1/
#: sid=1000209 severity=2 msg=SCAN Environment or cloud credentials file requested
/\/\.(?:env|aws\/credentials) HTTP\/1/
#: sid=1000210 severity=2 msg=SCAN SSH scanner
/^SSH-2\.0-(?:Nmap|ZGrab)/

# Secrets in clear text

#: sid=1000301 severity=2 msg=SECRET HTTP Basic credentials
/\nAuthorization: Basic [a-z0-9+\/]{4}/i
#: sid=1000302 severity=2 msg=SECRET FTP or POP3 password
/(?:^|\r\n)USER [!-~]+\r\nPASS [!-~]/
#: sid=1000303 severity=2 msg=SECRET Mail login with AUTH PLAIN
/\r\nAUTH PLAIN [A-Za-z0-9+\/]{4}/
#: sid=1000304 severity=2 msg=SECRET Password in a URL or form
/[?&]passw(?:or)?d=[^&\s"'<>]/
#: sid=1000305 severity=1 msg=SECRET Private key
/-----BEGIN (?:RSA |EC |DSA |OPENSSH )?PRIVATE KEY-----[\r\n]/
#: sid=1000306 severity=1 msg=SECRET AWS secret access key
/aws_secret_access_key ?= ?[a-z0-9+\/]{8}/i
#: sid=1000307 severity=2 msg=SECRET SNMP with the community "private"
/\x02\x01[\x00\x01]\x04\x07private[\xa0\xa1\xa3\xa5]/

# Malware and intruders

#: sid=1000401 severity=1 msg=MALWARE Mirai-style BusyBox check
/\/bin\/busybox [A-Z]{4}/
#: sid=1000402 severity=1 msg=MALWARE Dropper looks for a writable folder
/cd \/tmp ?\|\| ?cd \/var\/run/
#: sid=1000403 severity=1 msg=MALWARE PowerShell download cradle
/Net\.WebClient\)\.Download(?:String|File|Data)\(/i
#: sid=1000404 severity=1 msg=MALWARE certutil used to download
/certutil(?:\.exe)? (?:-f |-split )*-urlcache/i
#: sid=1000405 severity=1 msg=MALWARE Shadow copies deleted
/vssadmin(?:\.exe)? delete shadows/i
#: sid=1000406 severity=1 msg=MALWARE Mimikatz command
/sekurlsa::logonpasswords|lsadump::(?:sam|dcsync)/i
#: sid=1000407 severity=2 msg=MALWARE Mining pool login
/"method": ?"mining\.(?:subscribe|authorize)"/
#: sid=1000408 severity=1 msg=MALWARE Redis told to write into cron or SSH folders
/\r\ndir\r\n\$\d+\r\n\/(?:var\/spool\/cron|etc\/cron|root\/\.ssh)/
#: sid=1000409 severity=2 msg=MALWARE PsExec service over SMB
/P\0S\0E\0X\0E\0S\0V\0C\0/
#: sid=1000410 severity=3 msg=MALWARE EICAR anti-virus test file
/\$EICAR-STANDARD-ANTIVIRUS-TEST-FILE!\$/

# DNS

#: sid=1000501 severity=2 msg=DNS Server version asked for
/\x07version\x04bind\0\0\x10\0\x03/i
#: sid=1000502 severity=2 msg=DNS Zone transfer asked for
/^\0...[\0\x01][\0\x20]\0\x01\0\0\0\0\0[\0\x01][^\0]+\0\0\xfc\0\x01/s
#: sid=1000503 severity=2 msg=DNS Lookup of a Tor onion name
/\x05onion\0\0[\x01\x1c]\0\x01/i
#: sid=1000504 severity=2 msg=DNS Lookup of an out-of-band testing domain
/(?:\x10burpcollaborator\x03net|\x07oastify\x03com|\x06dnslog\x02cn)\0/i
#: sid=1000505 severity=3 msg=DNS Lookup of an ngrok tunnel
/\x05ngrok\x02io\0|\x0angrok-free\x03app\0/i

# ICMP and other datagrams

#: sid=1000601 severity=2 msg=ICMP ptunnel header
/^\xd5\x20\x08\x80/
#: sid=1000602 severity=1 msg=ICMP SSH session inside a ptunnel
/^\xd5\x20\x08\x80.{24}SSH-2\.0-/s
#: sid=1000603 severity=2 msg=UDP NTP monlist request, used for amplification
/^\x17\0\x03\x2a\0\0\0\0/
#: sid=1000604 severity=2 msg=UDP Memcached stats request, used for amplification
/^..\0\0\0\x01\0\0stats\r\n/s
