# Every setting of Hashpost, at its default. No file is needed; copy only the lines you change to
# ~/.config/hashpost/config.yaml, or name a file with --config. After a change: `hashpost reload`.
#
# Any value can come from elsewhere, which suits secrets: {env: NAME} or {file: PATH}.
# Durations look like 30s, 5m, 1h 30m or 7d, and sizes like 500 MB or 2 GiB.
# A relative path starts from this file's folder. An empty value means the default.

data_dir:                       # ~/.local/share/hashpost; on macOS, ~/Library/Application Support/hashpost
log_level: info                 # debug, info, warning or error. No level logs mail or secrets.

## Where mail clients connect. On any address but loopback, TLS is required before a password.

imap:
  listen: "127.0.0.1:1143"      # Offers STARTTLS. IPv6 is written "[::1]:1143".
  listen_tls:                   # A further port with implicit TLS, such as "127.0.0.1:1993".
  starttls: true                # false stops offering it, for clients that take it unasked. Loopback only.
smtp:
  listen: "127.0.0.1:1025"      # Offers STARTTLS.
  listen_tls:                   # A further port with implicit TLS, such as "127.0.0.1:1465".
  starttls: true                # The same for SMTP.
lmtp:
  listen:                       # Ordinary mail from fetchmail or Postfix, such as "127.0.0.1:1024". Loopback only.
carddav:
  listen:                       # Contacts for mail clients, such as "127.0.0.1:1843". Loopback only.
tls:
  certificate:                  # Your own, in PEM with its chain. Without it, one is made in data_dir/tls.
  key:                          # Its PEM key with no passphrase, if that is in another file.

## Accounts

lock_after: 5m                  # Keys are dropped this long after the last connection or command.
cache_size: 2 GiB               # Bodies kept on this device, for each account. What awaits upload is always kept.
poll: 3s                        # How often to look for other devices' changes, in a store that cannot push them.
grace: 7d                       # How long expunged mail stays in the store, where `hashpost undelete` finds it.
scrub: 128 MiB                  # How much of the store is read each day, to find rot in time. 0 reads none.

## Where the ciphertext is kept. To change this for an existing account, use `hashpost store move`.

store:
  kind: local                   # local, s3, garage or hosted.
  path:                         # The database file; data_dir/store.sqlite by default.

# store:
#   kind: s3
#   bucket: mail                # It must exist already.
#   access_key_id: AKIAEXAMPLE  # A key that may read, write, list and delete in the bucket.
#   secret_access_key: {env: HASHPOST_S3_SECRET}    # Its secret.
#   endpoint:                   # Such as https://s3.example.org; Amazon's for the region by default.
#   region: us-east-1           # The bucket's region.
#   prefix: ""                  # A folder in the bucket.
#   path_style: true            # Requests go to host/bucket; with false, to bucket.host.
#   ca_file:                    # Certificates to trust in place of the usual authorities.
#   idle_poll:                  # Such as 5m: `poll` grows up to this while nothing happens, which saves requests.

# store:
#   kind: garage
#   bucket: mail                # It must exist already.
#   access_key_id: GKexample    # A key that may read and write the bucket.
#   secret_access_key: {file: garage.secret}        # Its secret.
#   endpoint: https://s3.example.org                # Where Garage serves S3.
#   k2v_endpoint: https://k2v.example.org           # Where Garage serves K2V.
#   region: garage              # Garage's s3_region.
#   prefix: ""                  # A folder in the bucket.
#   path_style: true            # Requests go to host/bucket; with false, to bucket.host.
#   ca_file:                    # Certificates to trust in place of the usual authorities.

# store:
#   kind: hosted
#   domain: example.org         # The post office that holds your accounts. It is also `home` by default.
#   token:                      # To create an account there, if it asks for a token.
#   ca_file:                    # Certificates to trust in place of the usual authorities.

## Mail to and from other hosts

home:                           # Your post office, such as example.org. Without one, mail stays within the store.
home_token:                     # To register there, if it asks for a token.
key_server:                     # The post office where names are registered; home by default.
receipts: true                  # Confirm mail from contacts and people you have written to. It shows when you collect.
peers: {}                       # URLs to use in place of discovery: {example.org: "http://127.0.0.1:8440"}
ca_file:                        # Certificates to trust for post offices, in place of the usual authorities.

## A server that only sends ordinary mail, which it gets in clear. `hashpost provider add` needs none.
## Its password is kept in the account: `hashpost relay login`.

confirm_clear: never            # Mail in clear that is refused once, and goes when sent again: never, always, or
                                # replies (to sealed mail). First-run set-up writes replies.

# relay:
#   host: smtp.example.org      # The smarthost.
#   port: 587                   # Its submission port.
#   tls:                        # starttls, implicit, or none (loopback only). Implicit on 465, else starttls.
#   sender:                     # Your address there; the user name by default.
#   username:                   # Your login there; the sender by default.
#   ca_file:                    # Certificates to trust in place of the usual authorities.

## Only for `hashpost post-office serve`

post_office:
  domain:                       # The domain of the addresses that it serves. Required.
  listen: "127.0.0.1:8440"      # Any address but loopback needs a certificate.
  url:                          # Where clients reach it; https://DOMAIN by default.
  certificate:                  # In PEM with its chain. Without one it speaks plain HTTP.
  key:                          # The certificate's PEM key, if that is in another file.
  behind_proxy: false           # Take the client's address from the end of X-Forwarded-For.
  lmtp:                         # A loopback address at which your MTA hands over ordinary mail.
  metrics:                      # A loopback address at which /health and /metrics are served.
  registration: token           # open, or token: `hashpost post-office token` makes tokens.
  organisations: []             # Key fingerprints of organisations whose members need no token.
  name_difficulty: 22           # Bits of proof of work to register a name. Each bit doubles the time.
  store: {kind: local}          # As above, but not hosted. Local is data_dir/postoffice/store.sqlite.
  poll: 2s                      # How soon a waiting client learns of mail that another process took in.
  expire_after:                 # Delete a drop box whose owner has stayed away this long. Never, by default.
  limits:
    box_size: 1 GiB             # Waiting in one drop box.
    box_envelopes: 20000        # The same, in number.
    forward_size: 1 GiB         # One user's envelopes that wait for other offices.
    forward_envelopes: 2000     # The same, in number.
    hosted_size: 10 GiB         # One hosted account.
    connections: 900            # To one process, which must be allowed that many open files.
    connections_per_address: 300  # From one IP address. Behind a proxy, the proxy must see to it.
    requests_per_minute: 12000  # From one IP address.
    drops_per_minute: 1200      # From one IP address.
    forwards_per_hour: 2000     # Envelopes and look-ups that one user sends to other offices.
    registrations_per_hour: 60  # From one IP address.
