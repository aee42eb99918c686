#pragma once

#include "io/crypto/sector_cipher.h"
#include "io/file/file.h"

namespace diskport {

// Reads and writes an image's encrypted data, spreading large requests over the cores. Thread-safe.
class DataCipher {
 public:
  // Which offset of a sector makes its IV.
  enum class Tweak : uint8_t { kHostOffset, kGuestOffset };

  DataCipher(std::unique_ptr<SectorCipher> sectors, Tweak tweak)
      : sectors_(std::move(sectors)), tweak_(tweak) {}

  Task<> read(File& file, HostOffset host, GuestOffset guest, Bytes into) const;
  // Part of a sector is read, changed and written, so the caller keeps others off that sector.
  Task<> write(File& file, HostOffset host, GuestOffset guest, ConstBytes data) const;

 private:
  uint64_t sector_number(HostOffset host, GuestOffset guest) const {
    return (tweak_ == Tweak::kHostOffset ? host.value() : guest.value()) / kSectorSize;
  }
  Task<> read_piece(File& file, HostOffset host, GuestOffset guest, Bytes into) const;
  Task<> write_piece(File& file, HostOffset host, GuestOffset guest, ConstBytes data) const;

  const std::unique_ptr<SectorCipher> sectors_;
  const Tweak tweak_;
};

}  // namespace diskport
