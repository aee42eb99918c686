#pragma once

#include <openssl/x509.h>

#include <vector>

#include "server/tls/pem_file.h"

namespace diskport {

// The certificate revocation lists of a certificate directory. Thread-safe once they are added.
//
// OpenSSL's own check picks one list for each certificate and ignores lists of partial or indirect
// scope, and it cannot tell an ignored list from an authority that has none. Here a certificate
// that is on any list is revoked, and an authority need not have a list.
class RevocationLists {
 public:
  // Takes the file's lists, and warns of those that have expired.
  void add(PemFile& file);

  // Returns X509_V_OK, or the reason to refuse a chain that X509_verify_cert() has accepted.
  int check(X509_STORE_CTX* verified) const;

 private:
  int check(X509* certificate, X509* issuer) const;

  std::vector<CHandle<X509_CRL, X509_CRL_free>> lists_;
};

}  // namespace diskport
