#include "io/remote/rbd/read_merger.h"

#include <gtest/gtest.h>

#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

constexpr uint64_t kMergedPiece = 256 * kKiB;

// Reads 32 MiB in pieces, all at once and the two halves interleaved.
struct ReadMergerTest : testing::Test {
  Task<> scatter_read(HostOffset offset, std::span<const Bytes> into) {
    ++operations;
    co_await Yield();
    if (is_down) fail(EIO, "down");
    for (const Bytes piece : into) {
      std::ranges::fill(piece, static_cast<uint8_t>(offset.value() / kMergedPiece));
      offset += piece.size();
    }
  }

  Task<> read_piece(uint64_t number) {
    ByteVector piece(kMergedPiece);
    co_await merger.read(HostOffset(number * kMergedPiece), piece);
    EXPECT_TRUE(piece == ByteVector(kMergedPiece, static_cast<uint8_t>(number))) << number;
  }

  Task<> read_all() {
    std::vector<Task<>> reads;
    for (uint64_t number = 0; number < 64; ++number) {
      reads.push_back(read_piece(number));
      reads.push_back(read_piece(64 + number));
    }
    co_await when_all(reads);
  }

  TestRuntime runner;
  size_t operations = 0;
  bool is_down = false;
  ReadMerger merger{[this](HostOffset offset, std::span<const Bytes> into) {
    return scatter_read(offset, into);
  }};
};

TEST_F(ReadMergerTest, ReadsThatWaitAreMergedAndGetTheirOwnBytes) {
  runner.run(read_all());
  EXPECT_EQ(operations, 32U + (96 / 4));
}

TEST_F(ReadMergerTest, IfNothingGetsThroughThoseThatWaitFailToo) {
  is_down = true;
  EXPECT_EQ(runner.error_of(read_all()), EIO);
  EXPECT_EQ(operations, 32U);
  is_down = false;
  runner.run(read_all());
}

}  // namespace
}  // namespace diskport::test
