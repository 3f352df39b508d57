/* Does nothing. With -DLIKE_GO it has the ELF section by which `ipx run` recognises a Go program. */
#ifdef LIKE_GO
__attribute__((used, section(".go.buildinfo"))) const char info[32];
#endif

int main(void) { return 0; }
