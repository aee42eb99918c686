#include "server/exports/image_pool.h"

#include <gtest/gtest.h>

#include <array>
#include <chrono>

#include "formats/image/locate.h"
#include "tests/unit/server/exports/pool_fixture.h"

namespace diskport {
namespace {

class ImagePoolTest : public test::PoolFixture {
 protected:
  using Lease = ImagePool::Lease;

  ImagePoolTest() {
    writer.file.writable = true;
    overlay = writer;
    overlay.temporary_overlay = true;
  }

  Lease acquire(const OpenOptions& options, const std::string& source = "one") {
    return loop.run(pool.acquire({*file, options, source}));
  }
  ImagePool::Pin pin(const OpenOptions& options, const std::string& source = "one") {
    return pool.pin({*file, options, source}, acquire(options, source));
  }
  static Disk& disk_of(const Lease& lease) { return *lease->parts.front().disk; }
  bool is_open() { return pool.is_open(*file); }

  const std::filesystem::path path = write_raw("disk.raw");
  const LocationPtr file = locate(path);
  OpenOptions reader;
  OpenOptions writer;
  OpenOptions overlay;
};

TEST_F(ImagePoolTest, SourcesShareAnImageEvenThroughAHardLink) {
  const Lease lease = acquire(writer);
  EXPECT_EQ(acquire(writer, "two"), lease);
  std::filesystem::create_hard_link(path, directory / "link.raw");
  const LocationPtr link = locate(directory / "link.raw");
  EXPECT_EQ(loop.run(pool.acquire({*link, writer, "three"})), lease);
}

TEST_F(ImagePoolTest, ThreadsThatAskAtOnceGetOneImage) {
  std::array<Lease, 4> leases;
  const std::string source = "one";
  test::on_threads(loop.runtime, leases.size(), [&](size_t number) {
    return assign(leases[number], pool.acquire({*file, writer, source}));
  });
  for (const Lease& lease : leases) EXPECT_EQ(lease, acquire(writer));
}

TEST_F(ImagePoolTest, AnOpenWriterServesReaders) {
  const Lease lease = acquire(writer);
  EXPECT_EQ(acquire(reader, "two"), lease);
}

TEST_F(ImagePoolTest, AReaderKeepsAWriterOutOnlyWhileItIsLeased) {
  Lease lease = acquire(reader);
  EXPECT_THROW(acquire(writer, "two"), FileInUse);
  lease.reset();
  EXPECT_TRUE(disk_of(acquire(writer, "two")).is_writable());
}

TEST_F(ImagePoolTest, ASourceChangesItsModeOnlyAfterItsClientsHaveLeft) {
  const ImagePool::Pin pinned = pin(reader);
  Lease lease = acquire(reader);
  EXPECT_EQ(acquire(writer), lease);
  lease.reset();
  EXPECT_TRUE(disk_of(acquire(writer)).is_writable());
}

TEST_F(ImagePoolTest, AnImageIsClosedTenTicksAfterItsLastLease) {
  Lease lease = acquire(writer);
  tick(20);
  lease.reset();
  tick(9);
  EXPECT_TRUE(is_open());
  tick(1);
  EXPECT_FALSE(is_open());
  EXPECT_TRUE(file->is_lockable(true));
}

TEST_F(ImagePoolTest, APinKeepsAnImageOpenUntilItIsDropped) {
  ImagePool::Pin pinned = pin(reader);
  tick(20);
  EXPECT_TRUE(is_open());
  pinned.reset();
  tick(1);
  EXPECT_FALSE(is_open());
}

TEST_F(ImagePoolTest, AReadersPinHoldsTheWriterThatServesIt) {
  acquire(writer);
  const ImagePool::Pin pinned = pin(reader, "two");
  tick(20);
  EXPECT_TRUE(is_open());
}

TEST_F(ImagePoolTest, AResizedFileIsReopenedOnceItHasNoLease) {
  const ImagePool::Pin pinned = pin(reader);
  Lease lease = acquire(reader);
  const auto modified = std::filesystem::last_write_time(path);
  write_raw("disk.raw", 'b', 8192);
  std::filesystem::last_write_time(path, modified);
  EXPECT_EQ(acquire(reader), lease);
  lease.reset();
  EXPECT_EQ(disk_of(acquire(reader)).size(), 8192U);
}

TEST_F(ImagePoolTest, AnImageIsReopenedOnlyIfItsFileWasModified) {
  const std::weak_ptr<const OpenedImage> first = acquire(reader);
  acquire(reader);
  EXPECT_FALSE(first.expired());
  std::filesystem::last_write_time(path,
                                   std::filesystem::last_write_time(path) - std::chrono::hours(1));
  acquire(reader);
  EXPECT_TRUE(first.expired());
}

TEST_F(ImagePoolTest, EachSourceHasItsOwnOverlay) {
  set_first_byte(disk_of(acquire(overlay)), 'x');
  EXPECT_EQ(first_byte(disk_of(acquire(overlay, "two"))), 'a');
  EXPECT_EQ(first_byte(disk_of(acquire(reader, "three"))), 'a');
}

TEST_F(ImagePoolTest, AWrittenOverlaySurvivesTicksWritersAndAChangedFile) {
  set_first_byte(disk_of(acquire(overlay)), 'x');
  tick(20);
  EXPECT_THROW(acquire(writer, "two"), FileInUse);
  write_raw("disk.raw", 'b', 8192);
  EXPECT_EQ(first_byte(disk_of(acquire(overlay))), 'x');
}

TEST_F(ImagePoolTest, AnUnwrittenOverlayIsClosedLikeAnyImage) {
  acquire(overlay);
  tick(10);
  EXPECT_FALSE(is_open());
}

TEST_F(ImagePoolTest, AWrittenOverlayLastsAsLongAsAnyPin) {
  ImagePool::Pin pinned = pin(overlay);
  set_first_byte(disk_of(acquire(overlay)), 'x');
  pinned = pin(overlay);  // A reload takes the new pin before it drops the old one.
  tick(20);
  EXPECT_EQ(first_byte(disk_of(acquire(overlay))), 'x');
  pinned.reset();
  EXPECT_EQ(first_byte(disk_of(acquire(overlay))), 'a');
}

TEST_F(ImagePoolTest, AReviewDropsOnlyTheOverlaysThatAreNotWanted) {
  set_first_byte(disk_of(acquire(overlay)), 'x');
  set_first_byte(disk_of(acquire(overlay, "two")), 'y');
  pool.review_overlays([&](const std::string& source, const std::string& name) {
    return source == "two" && name == file->canonical_name();
  });
  tick(1);
  EXPECT_EQ(first_byte(disk_of(acquire(overlay))), 'a');
  EXPECT_EQ(first_byte(disk_of(acquire(overlay, "two"))), 'y');
}

TEST_F(ImagePoolTest, AnExportThatComesBackKeepsItsOverlayOnlyIfItWasStillLeased) {
  const auto remove_and_add_back = [this] {
    for (const bool is_wanted : {false, true})
      pool.review_overlays([=](const std::string&, const std::string&) { return is_wanted; });
  };
  Lease lingering = acquire(overlay);
  remove_and_add_back();
  set_first_byte(disk_of(acquire(overlay)), 'x');
  lingering.reset();
  tick(1);
  EXPECT_EQ(first_byte(disk_of(acquire(overlay))), 'x');
  remove_and_add_back();
  EXPECT_EQ(first_byte(disk_of(acquire(overlay))), 'a');
}

TEST_F(ImagePoolTest, ShutdownClosesEvenAPinnedWrittenOverlay) {
  const ImagePool::Pin pinned = pin(overlay);
  set_first_byte(disk_of(acquire(overlay)), 'x');
  EXPECT_TRUE(loop.run(pool.close_all()));
  EXPECT_FALSE(is_open());
}

}  // namespace
}  // namespace diskport
