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
  // Fails, naming the file and the cipher, if OpenSSL lacks it.
  SectorCipher(const CipherName& name, ConstBytes key, const std::string& file_name);
  ~SectorCipher();

  // Whole sectors. `in` and `out` are the same or apart.
  void encrypt(uint64_t first_sector, ConstBytes in, Bytes out) const;
  void decrypt(uint64_t first_sector, ConstBytes in, Bytes out) const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace diskport
