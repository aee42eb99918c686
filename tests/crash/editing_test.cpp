// Power loss during a repair, or while a command changes an image.
#include <gtest/gtest.h>

#include "formats/qcow2/edit/bitmaps.h"
#include "formats/qcow2/edit/snapshots.h"
#include "io/log.h"
#include "tests/crash/autopsy.h"

namespace diskport::test {
namespace {

struct Edit {
  std::string name;
  Recipe recipe;
  std::function<Task<>(const Subject&, std::shared_ptr<File>)> perform;
};

Task<> repair(const Subject& subject, std::shared_ptr<File> file) {
  co_await subject.format().check(*file, true);
}

Task<> grow(const Subject& subject, std::shared_ptr<File> file) {
  const Source source{.file = file};
  co_await subject.format().make_room(source, 64 * kMiB);
  co_await subject.format().set_size(*file, 64 * kMiB);
}

std::vector<Edit> edits() {
  const std::string filled = "qemu-io -c 'write -s source.raw 0 96k' image";
  const std::string used = filled +
                           " && qemu-img snapshot -c old image && qemu-img bitmap --add image "
                           "changes && qemu-io -c 'write -z 8k 100k' image";
  const auto qcow2 = [](std::string then) {
    return Recipe{"", "qcow2", "cluster_size=512", true, std::move(then)};
  };
  const auto spoil = [](std::string_view offset, std::string_view bytes) {
    return fmt::format(" && printf '{}' | dd of=image bs=1 seek=$(({})) conv=notrunc", bytes,
                       offset);
  };
  const auto named = [](Task<> (*action)(File&, std::string), const std::string& name) {
    return [=](const Subject& /*subject*/, const std::shared_ptr<File>& file) {
      return action(*file, name);
    };
  };
  const auto add_bitmap = [](const Subject& /*subject*/, const std::shared_ptr<File>& file) {
    return qcow2::add_bitmap(*file, "new", 0);
  };
  Recipe long_header =
      qcow2(filled + " && qemu-img rebase -u -F raw -b " + std::string(446, 'n') + " image");
  long_header.options = "cluster_size=2k";
  // The third entry of QED's first L2 table is made to share the first one's cluster.
  const Recipe qed{"", "qed", "cluster_size=4k,table_size=2", true,
                   filled + spoil("$(od -An -tu8 -j4096 -N8 image) + 16", R"(\0\060\0\0)")};
  return {
      {"RepairRefcounts", qcow2(used + spoil("1024 + 40", R"(\0\0\0\7\0\0)")), repair},
      {"RepairQed", qed, repair},
      {"CreateSnapshot", qcow2(used), named(qcow2::create_snapshot, "new")},
      {"RevertSnapshot", qcow2(used), named(qcow2::revert_to_snapshot, "old")},
      {"DeleteSnapshot", qcow2(used), named(qcow2::delete_snapshot, "old")},
      {"AddFirstBitmap", long_header, add_bitmap},
      {"ClearBitmap", qcow2(used), named(qcow2::clear_bitmap, "changes")},
      {"RemoveBitmap", qcow2(used), named(qcow2::remove_bitmap, "changes")},
      {"Resize", qcow2(used), grow},
  };
}

auto substance(const Autopsy& found) {
  return std::tie(found.disk, found.snapshots, found.bitmaps, found.size);
}

class Editing : public testing::TestWithParam<Edit> {};

TEST_P(Editing, ACrashLeavesTheOldImageOrTheNew) {
  log::set_threshold(log::Level::kError);
  const Subject subject(GetParam().recipe);
  Driver driver(Aio::kThreads, kDefaultCacheSize, 0);
  Machine machine(subject.files(), 1, {});
  driver.run(GetParam().perform(subject, machine.file(0)));
  const Autopsy before = driver.run(Autopsy::of(subject, subject.files()));
  const Autopsy after = driver.run(Autopsy::of(subject, machine.contents()));
  ASSERT_EQ(after.failure, "");
  ASSERT_EQ(after.before.corruptions, 0U);
  ASSERT_TRUE(substance(before) != substance(after) || before.before.corruptions != 0);

  std::mt19937_64 random(1);
  const auto backing_name = [&](const ByteVector& image) {
    const Source source{.file = std::make_shared<MemoryFile>(image)};
    return driver.run(subject.format().outline(source)).backing->name;
  };
  for (Time moment = 0; moment <= machine.now(); ++moment) {
    for (int state = 0; state < 8; ++state) {
      const Machine::Files files = machine.after_power_loss(moment, random);
      const Autopsy found = driver.run(Autopsy::of(subject, files));
      ASSERT_EQ(found.failure, "") << moment;
      ASSERT_LE(found.after.corruptions, before.before.corruptions) << moment;
      ASSERT_TRUE(substance(found) == substance(after) ||
                  (substance(found) == substance(before) && moment < machine.now()))
          << moment;
      ASSERT_EQ(backing_name(files[0]), backing_name(subject.files()[0])) << moment;
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Commands, Editing, testing::ValuesIn(edits()),
                         [](const auto& test) { return test.param.name; });

}  // namespace
}  // namespace diskport::test
