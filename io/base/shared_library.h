#pragma once

namespace diskport {

// A library that is loaded when it is first needed, so that users who never need it pay neither
// start-up time nor memory for it. It stays loaded until the process ends.
//
//   struct Zlib {
//     SharedLibrary library{"libz.so.1", "zlib1g"};
//     DISKPORT_IMPORT(crc32);
//   };
class SharedLibrary {
 public:
  // Fails, and names the Debian package, if the library cannot be loaded.
  SharedLibrary(const char* soname, const char* package);

  // Fails if the library is too old to have the function. `version` is needed only for a symbol
  // whose oldest version has no name, since that one would be found and not the default.
  void* find(const char* function, const char* version = nullptr) const;

 private:
  const char* soname_;
  const char* package_;
  void* handle_;
};

}  // namespace diskport

// Declares a pointer with the name and the type of a function, and looks it up in `library`.
#define DISKPORT_IMPORT(function) /* NOLINTNEXTLINE(bugprone-macro-parentheses): it is a name */ \
  decltype(&::function) function = reinterpret_cast<decltype(&::function)>(library.find(#function))
