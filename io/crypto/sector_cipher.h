#pragma once

#include <memory>
#include <string>

#include "io/base/bytes.h"

namespace diskport {

// A cipher as dm-crypt and LUKS name it: "aes" and "xts-plain64" or "cbc-essiv:sha256".
struct CipherName {
  std::string cipher;
  std::string mode;
};

// Encrypts 512-byte sectors, each with an IV made from its number. Thread-safe.
class SectorCipher {
 public:
  // Fails if OpenSSL lacks the cipher. `file_name` is for the error message.
  SectorCipher(const CipherName& name, ConstBytes key, const std::string& file_name);
  ~SectorCipher();

  // REQUIRES: `in` is a whole number of sectors, and `out` is at least as long.
  // REQUIRES: `in` and `out` either start at the same address or do not overlap.
  void encrypt(uint64_t first_sector, ConstBytes in, Bytes out) const;
  void decrypt(uint64_t first_sector, ConstBytes in, Bytes out) const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace diskport
