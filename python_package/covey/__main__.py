from covey._deno import main

if __name__ == "__main__":
    main()
