#pragma once

#include "io/crypto/sector_cipher.h"
#include "io/file/file.h"

namespace diskport {

// Reads and writes an image's encrypted data, spreading large requests over the cores. Thread-safe.
class DataCipher {
 public:
  // Which of a sector's two offsets its IV is derived from.
  enum class Tweak : uint8_t { kHostOffset, kGuestOffset };

  DataCipher(std::unique_ptr<SectorCipher> sectors, Tweak tweak)
      : sectors_(std::move(sectors)), tweak_(tweak) {}

  Task<> read(File& file, HostOffset host, GuestOffset guest, Bytes into) const;
  // A sector that `data` covers only partly is read, changed and written back.
  // REQUIRES: nobody else uses such a sector meanwhile.
  Task<> write(File& file, HostOffset host, GuestOffset guest, ConstBytes data) const;

 private:
  uint64_t sector_number(HostOffset host, GuestOffset guest) const {
    return (tweak_ == Tweak::kHostOffset ? host.value() : guest.value()) / kSectorSize;
  }
  Task<> read_chunk(File& file, HostOffset host, GuestOffset guest, Bytes into) const;
  Task<> write_chunk(File& file, HostOffset host, GuestOffset guest, ConstBytes data) const;

  const std::unique_ptr<SectorCipher> sectors_;
  const Tweak tweak_;
};

}  // namespace diskport
