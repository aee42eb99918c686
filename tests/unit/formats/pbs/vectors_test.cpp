// The expected values are those in Proxmox's own tests.
#include <gtest/gtest.h>

#include <numeric>

#include "formats/pbs/manifest.h"
#include "io/base/text.h"
#include "tests/support/memory_file.h"

namespace diskport::pbs {
namespace {

Key counting_key() {
  Secret secret(32);
  std::iota(secret.bytes().begin(), secret.bytes().end(), uint8_t{0});
  return Key(std::move(secret));
}

TEST(PbsVectors, AKeyHasItsFingerprint) {
  EXPECT_EQ(counting_key().fingerprint(),
            "0eabd4460b6eb9ca345023dee2b778c790e54a1683b9659c0a57ae199090159b");
}

TEST(PbsVectors, AChunkOfZerosHasItsDigest) {
  EXPECT_EQ(hex_of(sha256_of({ByteVector(4 * kMiB)})),
            "bb9f8df61474d25e71fa00722318cd387396ca1736605e1248821cc0de3d3af8");
}

TEST(PbsVectors, AManifestHasItsSignatureWhateverItsOrderAndUnprotectedMembers) {
  std::string ones;
  std::string twos;
  for (int count = 0; count < 32; ++count) {
    ones += "01";
    twos += "02";
  }
  const std::string text =
      R"({"backup-type": "host", "backup-id": "elsa", "backup-time": 1593179765,
      "signature": "x", "unprotected": {"notes": "y"}, "files": [
      {"filename": "test1.img.fidx", "crypt-mode": "encrypt", "size": 200, "csum": ")" +
      ones + R"("},
      {"filename": "abc.blob", "crypt-mode": "none", "size": 200, "csum": ")" +
      twos + R"("}]})";
  const Key key(*scrypt(as_bytes("test"), {}, {.n = 65536, .r = 8, .p = 1}, 128 * kMiB, 32));
  EXPECT_EQ(key.signature_of(Manifest::parse(test::MemoryFile(), text).signed_text),
            "d7b446fb7db081662081d4b40fedd858a1d6307a5aff4ecff7d5bf4fd35679e9");
}

}  // namespace
}  // namespace diskport::pbs
