#pragma once

#include <openssl/x509.h>

#include <filesystem>
#include <string>
#include <vector>

#include "io/c_handle.h"

namespace diskport {

// The certificates in a PEM file, for telling the admin what is wrong with them. Thread-safe.
class CertificateFile {
 public:
  CertificateFile() = default;
  // Takes what it can read. May block.
  explicit CertificateFile(std::filesystem::path path);

  const std::filesystem::path& path() const { return path_; }
  // Whether one has a key that is weaker than RSA with 2,048 bits.
  bool has_weak_key() const;
  // A message about the first that has expired or is not valid yet, or "".
  std::string validity_problem() const;

 private:
  std::filesystem::path path_;
  std::vector<CHandle<X509, X509_free>> certificates_;
};

}  // namespace diskport
