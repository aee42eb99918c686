// Runs the fuzz targets on edge cases, and on inputs that have exposed a bug.
#include <gtest/gtest.h>

#include "tests/fuzz/targets.h"
#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

int error_from(FuzzTarget target, ConstBytes input) {
  TestRuntime runner(Aio::kThreads, 4 * kMiB, 0);
  return runner.error_of(target(input));
}

TEST(Replay, AFormatRefusesItsSignatureFollowedByFiller) {
  for (const auto& [target, signature] :
       {std::pair(&fuzz_qcow2, "QFI\xfb"), std::pair(&fuzz_qed, "QED"), std::pair(&fuzz_vma, "VMA"),
        std::pair(&fuzz_vmdk, "KDMV"), std::pair(&fuzz_vmdk, "COWD"), std::pair(&fuzz_vhd, "cone"),
        std::pair(&fuzz_vhdx, "vhdx"), std::pair(&fuzz_zip, "PK\3\4")}) {
    for (const size_t size : {size_t{4}, size_t{100}, 64 * kKiB}) {
      for (const uint8_t filler : std::array<uint8_t, 2>{0, 0xff}) {
        ByteVector input(size, filler);
        std::memcpy(input.data(), signature, 4);
        EXPECT_NE(error_from(target, input), 0) << signature << " in " << size << " bytes";
      }
    }
  }
}

TEST(Replay, TheControlSocketDropsACommandThatExceedsItsLimits) {
  const auto error_after = [](const std::string& text) {
    return error_from(fuzz_control, as_bytes(text));
  };
  EXPECT_EQ(
      error_after(
          R"({"version":1,"request":"edit","image":"it","command":"","kind":9,"name":"","size":9223372036854775807})"
          "\n{}\n"),
      0);
  EXPECT_EQ(error_after(std::string(70 * kKiB, ' ')), EMSGSIZE);
  EXPECT_EQ(error_after(std::string(50 * kKiB, '[') + "\n"), EPROTO);
  EXPECT_EQ(error_after("7\n"), EPROTO);
}

// The target aborts unless the index gives back what the first pass has decoded.
TEST(Replay, AZstdFrameWithAnEmptyCompressedBlockReadsThroughItsIndex) {
  const ByteVector frame{0x28, 0xb5, 0x2f, 0xfd, 0, 0,  // header
                         0x08, 0,    0,    'a',         // a raw block
                         0x04, 0,    0,                 // a compressed block of no bytes
                         0x09, 0,    0,    'b'};        // the last
  EXPECT_EQ(error_from(fuzz_stream, frame), 0);
  EXPECT_EQ(error_from(fuzz_salvage, frame), 0);
}

}  // namespace
}  // namespace diskport::test
