//! Class types: the category and the priority that `classtype` gives an alert.

use std::collections::BTreeMap;

use super::token::{Parsed, Token};

/// The names that Snort and Suricata ship, with the words that readers of their alerts expect.
#[rustfmt::skip]
const STANDARD: &[(&str, u8, &str)] = &[
    ("attempted-admin", 1, "Attempted Administrator Privilege Gain"),
    ("attempted-dos", 2, "Attempted Denial of Service"),
    ("attempted-recon", 2, "Attempted Information Leak"),
    ("attempted-user", 1, "Attempted User Privilege Gain"),
    ("bad-unknown", 2, "Potentially Bad Traffic"),
    ("client-side-exploit", 1, "Known client side exploit attempt"),
    ("coin-mining", 2, "Crypto Currency Mining Activity Detected"),
    ("command-and-control", 1, "Malware Command and Control Activity Detected"),
    ("credential-theft", 1, "Successful Credential Theft Detected"),
    ("default-login-attempt", 2, "Attempt to login by a default username and password"),
    ("denial-of-service", 2, "Detection of a Denial of Service Attack"),
    ("domain-c2", 1, "Domain Observed Used for C2 Detected"),
    ("exploit-kit", 1, "Exploit Kit Activity Detected"),
    ("external-ip-check", 2, "Device Retrieving External IP Address Detected"),
    ("file-format", 1, "Known malicious file or file based exploit"),
    ("icmp-event", 3, "Generic ICMP event"),
    ("inappropriate-content", 1, "Inappropriate Content was Detected"),
    ("malware-cnc", 1, "Known malware command and control traffic"),
    ("misc-activity", 3, "Misc activity"),
    ("misc-attack", 2, "Misc Attack"),
    ("network-scan", 3, "Detection of a Network Scan"),
    ("non-standard-protocol", 2, "Detection of a non-standard protocol or event"),
    ("not-suspicious", 3, "Not Suspicious Traffic"),
    ("policy-violation", 1, "Potential Corporate Privacy Violation"),
    ("protocol-command-decode", 3, "Generic Protocol Command Decode"),
    ("pup-activity", 2, "Possibly Unwanted Program Detected"),
    ("rpc-portmap-decode", 2, "Decode of an RPC Query"),
    ("sdf", 2, "Sensitive Data"),
    ("shellcode-detect", 1, "Executable code was detected"),
    ("social-engineering", 2, "Possible Social Engineering Attempted"),
    ("string-detect", 3, "A suspicious string was detected"),
    ("successful-admin", 1, "Successful Administrator Privilege Gain"),
    ("successful-dos", 2, "Denial of Service"),
    ("successful-recon-largescale", 2, "Large Scale Information Leak"),
    ("successful-recon-limited", 2, "Information Leak"),
    ("successful-user", 1, "Successful User Privilege Gain"),
    ("suspicious-filename-detect", 2, "A suspicious filename was detected"),
    ("suspicious-login", 2, "An attempted login using a suspicious username was detected"),
    ("system-call-detect", 2, "A system call was detected"),
    ("targeted-activity", 1, "Targeted Malicious Activity was Detected"),
    ("tcp-connection", 4, "A TCP connection was detected"),
    ("trojan-activity", 1, "A Network Trojan was detected"),
    ("unknown", 3, "Unknown Traffic"),
    ("unsuccessful-user", 1, "Unsuccessful User Privilege Gain"),
    ("unusual-client-port-connection", 2, "A client was using an unusual port"),
    ("web-application-activity", 2, "access to a potentially vulnerable web application"),
    ("web-application-attack", 1, "Web Application Attack"),
];

pub struct Class {
    pub description: String,
    pub priority: u8,
    /// False for one that a rule names and nothing defines.
    is_defined: bool,
}

/// By name in lower case.
pub struct Classes(BTreeMap<Vec<u8>, Class>);

impl Default for Classes {
    fn default() -> Self {
        let classes = STANDARD.iter().map(|&(name, priority, description)| {
            let description = description.to_owned();
            (
                name.into(),
                Class {
                    description,
                    priority,
                    is_defined: true,
                },
            )
        });
        Self(classes.collect())
    }
}

impl Classes {
    /// Reads `name,description,priority`.
    pub fn define(&mut self, text: Token) -> Parsed<()> {
        let commas = memchr::memchr(b',', text.bytes).zip(memchr::memrchr(b',', text.bytes));
        let Some((first, last)) = commas.filter(|(first, last)| first < last) else {
            return text.refuse("expected `name,description,priority`");
        };
        let class = Class {
            description: text.slice(first + 1..last).trim().to_text(),
            priority: text.skip(last + 1).trim().positive()?,
            is_defined: true,
        };
        let name = text.slice(0..first).trim();
        self.0.insert(name.bytes.to_ascii_lowercase(), class);
        Ok(())
    }

    /// An unknown class changes nothing that a rule matches, so it is no reason to refuse one.
    pub fn find(&mut self, name: Token) -> Parsed<&Class> {
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
        if name.is_empty() || !name.bytes.iter().all(is_plain) {
            return name.refuse("expected the name of a class type");
        }
        Ok(self
            .0
            .entry(name.bytes.to_ascii_lowercase())
            .or_insert_with(|| Class {
                description: "Unknown Classtype".into(),
                priority: 3,
                is_defined: false,
            }))
    }

    pub fn notice(&self) -> Option<String> {
        const LISTED: usize = 5;
        let unknown = self.0.iter().filter(|(_, class)| !class.is_defined);
        let names: Vec<_> = unknown.map(|(name, _)| Token::new(name).shown()).collect();
        let more = if names.len() > LISTED {
            " and others"
        } else {
            ""
        };
        (!names.is_empty()).then(|| {
            let names = names[..names.len().min(LISTED)].join(", ");
            format!("unknown class types get priority 3 ({names}{more}); define them with --classification")
        })
    }
}
